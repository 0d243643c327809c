"""Evaluation, and the pages and exports that show a corpus."""
