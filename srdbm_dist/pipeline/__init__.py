"""Checking a request, turning it into jobs, and launching them."""
