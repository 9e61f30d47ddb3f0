"""Whole jobs, each behind one public function."""
