"""Reads the calls in coding agents' session files.

These files hold prompts and code. Each reader declares the members that it decodes, so nothing but
usage, ids and times can reach an event. `lines` opens a file, `claude_code` and `codex` find its
calls, and `calls` keeps the best copy of each, from all the files, in order of time.
"""
