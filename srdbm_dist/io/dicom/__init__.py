"""Reading DICOM series, and checking their geometry."""
