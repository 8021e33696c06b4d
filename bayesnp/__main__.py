from bayesnp.cli import run

run()
