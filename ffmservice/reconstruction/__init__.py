"""Images from projections: maximum likelihood and FDK."""
