"""Series in, labelled results out."""
