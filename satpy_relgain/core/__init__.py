"""What all parts share: lazy arrays, radiometry, robust statistics, and the checks on a fit."""
