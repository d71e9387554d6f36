from admix.cli import console

console()
