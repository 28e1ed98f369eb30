"""The link to device controllers, and the delivery record."""
