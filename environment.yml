# conda env create -f environment.yml && conda activate calver
name: calver
channels:
  - conda-forge
  - nodefaults
dependencies:
  - python>=3.11,<3.14
  - arviz>=0.23
  - charset-normalizer>=3.3
  - cloudpickle
  - distributed
  - hypothesis
  - jinja2>=3.1
  - jupyterlab>=4
  - latex2mathml
  - loky
  - matplotlib>=3.8
  - mypy
  - nbconvert>=7
  - nbval
  - numba>=0.61
  - numpy>=2
  - nutpie>=0.16
  - openpyxl
  - pandas>=2.2
  - papermill>=2.6
  - platformdirs
  - psutil
  - pytest
  - pytest-xdist
  - ruff
  - scikit-learn>=1.5
  - scipy>=1.15
  - seaborn>=0.13
  - threadpoolctl
  - tqdm
  - pip
  - pip:
      - --editable .
