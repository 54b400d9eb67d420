"""The true boundary of a mesh whose straight cells only approximate it."""
