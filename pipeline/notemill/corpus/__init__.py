"""Schemas, shards, manifests and reading."""
