"""From sums to coefficients: solving, merging, updating with a scene, and the state folder."""
