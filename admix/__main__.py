from admix.cli import main

raise SystemExit(main())
