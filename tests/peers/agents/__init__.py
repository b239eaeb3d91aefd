"""Right and wrong DRM agents."""
