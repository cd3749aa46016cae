"""Matrices for a pushbroom, from the mean spectrum of each detector."""
