"""Other people's file formats. A new one is a module in `importers` or in `exporters`.

Our own files belong in `storage`.
"""
