from selfopt_sim.cli import main

main()
