"""The features and algorithms of the published methods. Stored models depend on the values that they give."""
