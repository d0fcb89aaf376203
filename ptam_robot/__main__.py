from ptam_robot.cli import main

main()
