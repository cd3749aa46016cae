from satpy_relgain.coefficients.gains import GainEntry
class SrfEntry(GainEntry): kind="a"
class TransferEntry(GainEntry): kind="b"
