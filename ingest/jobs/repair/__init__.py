"""Repair: mend the catalog from its second copy, and then make it agree with the data files."""
