"""Monthly and yearly figures, and their renderings."""
