"""The CPU back end: one orbit per SIMD lane."""
