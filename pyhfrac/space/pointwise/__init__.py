"""What happens at single points: values, gradients, point sources, and the slope at the boundary."""
