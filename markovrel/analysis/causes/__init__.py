"""Why a system fails: shares, paths, importance and cut sets."""
