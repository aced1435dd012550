"""The version of relaync."""

VERSION = "1.0.0"
