"""Write one state's dengue from SDALGCP_DATA as CHAP takes it, into the current folder. Then, with CHAP's own command:

chap eval --model-name THIS_FOLDER --dataset-csv dengue.csv --output-file out.nc --model-configuration-yaml model.yaml
"""

import os
from pathlib import Path

import geopandas as gpd
import pandas as pd

folder = Path(os.environ["SDALGCP_DATA"], "dengue")
regions = gpd.read_parquet(folder / "regions.parquet").query("state_name == 'Ceará'")
Path("dengue.geojson").write_text(regions.set_index("id", drop=False)[["id", "geometry"]].to_json(), "utf-8")
table = pd.read_parquet(folder / "cases.parquet").query("year >= 2012 and id in @regions.id")
table["time_period"] = table["year"].astype(str) + table["month"].map("-{:02}".format)
table = table.rename(columns={"id": "location", "cases": "disease_cases", "pop": "population"})
table[["time_period", "location", "disease_cases", "population", "tmin", "pdsi"]].to_csv("dengue.csv", index=False)
Path("model.yaml").write_text("additional_continuous_covariates: [tmin, pdsi]\n", "utf-8")
