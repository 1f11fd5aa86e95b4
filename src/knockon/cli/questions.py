"""The questions under which `knockon --help` lists the commands. docs/index.md has the same ones."""

QUESTIONS = {
    "Where do I start?": ("demo", "init", "check", "study", "explore"),
    "What does a shock do to the banks?": ("stress", "project", "sensitivity", "changes", "simulate"),
    "Who matters most?": ("rank", "supply"),
    "What do interest rates and runs do?": ("rates", "runs"),
    "What would help, and what would break it?": ("capital", "marginal", "reverse"),
    "What if I lack the data?": ("reconstruct", "generate"),
    "How do I repeat the papers' studies?": (
        "compare",
        "sweep",
        "determinants",
        "monitor",
        "topology",
        "correlated",
        "cycles",
    ),
}
OTHERS = "Other commands"
