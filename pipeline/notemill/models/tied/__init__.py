"""The stages of `tied-svm` for the notes task."""
