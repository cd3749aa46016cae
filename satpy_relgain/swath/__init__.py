"""Where the detectors of a rectified image ran."""
