"""The state-space assessment of Nielsen and Berg (2014), as SAM has it by default."""
