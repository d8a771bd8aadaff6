# An enzyme assay at three concentrations of substrate. The measurements are simulated, with
# kon = 20, koff = 50, kcat = 10 and sd = 0.1.
format_version: 1
parameter_file: parameters.tsv
problems:
  - sbml_files: [model.xml]
    condition_files: [conditions.tsv]
    observable_files: [observables.tsv]
    measurement_files: [measurements.tsv]
