"""From a request to a plan: which names it reads, and which segments are behind each."""
