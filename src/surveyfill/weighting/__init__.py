"""Nonresponse adjustment and calibration."""
