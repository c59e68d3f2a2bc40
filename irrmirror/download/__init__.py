"""Downloads dumps, NRTMv4, VRP files and RRDP: by HTTP, HTTPS or FTP, or from a path. It blocks.

The `downloader` follows redirects, tries each of a host's `addresses`, and resumes a transfer that
breaks. `rules` says where a download may lead and how long it may take, and `pace` ends one that is
too slow. `http`, `ftp` and `paths` each make one request and return a `response`. A long download
shows its `progress` in `status`.
"""
