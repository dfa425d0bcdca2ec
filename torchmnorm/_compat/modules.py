"""The module paths that earlier releases wrote into pickles."""
