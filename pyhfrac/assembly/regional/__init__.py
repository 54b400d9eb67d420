"""What a regional kernel adds to the entries: integrals over the boundary of the domain."""
