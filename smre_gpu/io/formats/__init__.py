"""One reader per format. Each has `read(path, stack) -> Contents`, where `stack` closes its files.

A reader gives the entries as the file labels them, and reads pixels only when they are asked for.
No open file is shared between threads: every task opens its own.
"""
