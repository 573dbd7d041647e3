"""The paper's temperature study, from the two monthly hemispheric HadCRUT files.

python scripts/temperature.py HadCRUT3v-nh.dat HadCRUT3v-sh.dat [--plot moments.png]

docs/differences.md says where to get them.
"""

import argparse

import jaxel
from jaxel.reproduce import temperature_study

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("north")
    parser.add_argument("south")
    parser.add_argument("--plot")
    arguments = parser.parse_args()
    try:
        study = temperature_study(arguments.north, arguments.south)
    except ValueError as error:
        parser.exit(2, f"error: {error}\n")
    print(jaxel.format_table(study.table), end="")
    if arguments.plot:
        study.plot().savefig(arguments.plot, dpi=150)
