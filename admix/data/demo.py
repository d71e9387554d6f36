"""Write the demo's data: Forina's 178 wines, from the copy that scikit-learn ships."""

import sys

from sklearn.datasets import load_wine

from admix.data.tables import write_csv

if __name__ == "__main__":
    wine = load_wine()
    columns = dict(zip(wine.feature_names, wine.data.T, strict=True))
    write_csv(sys.argv[1], [{**columns, "cultivar": wine.target_names[wine.target].tolist()}])
