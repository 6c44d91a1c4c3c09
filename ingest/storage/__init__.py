"""Paths and files on any file system: local disks, object stores, and web, FTP and SFTP servers."""
