"""One linear model of all the stripes that are fitted on a scene. Start at ``fit.py``."""
