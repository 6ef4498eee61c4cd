"""Arguments that a system has no point, or none above some gain, which hold whatever HiGHS said of it."""
