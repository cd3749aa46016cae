Spectrometer=correct_cube=fit_cube=object
is_cube=lambda d:False
spectrometer_for=lambda r,o:None
