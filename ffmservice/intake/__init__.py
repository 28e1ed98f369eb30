"""DICOM and image files to plain arrays with an affine."""
