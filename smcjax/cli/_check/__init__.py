"""`smcjax check`: whether this machine's device gives right answers, and how fast."""
