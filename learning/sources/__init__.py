"""Readers, each from the files of a data set to a corpus."""
