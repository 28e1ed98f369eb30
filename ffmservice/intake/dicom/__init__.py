"""DICOM objects, one kind to a module, turned into plain arrays and points."""
