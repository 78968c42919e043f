name: smre-gpu
display_name: SMRE deconvolution
categories: ["Image Processing", "IO"]
contributions:
  commands:
    - id: smre-gpu.restore
      python_name: smre_gpu.napari.widget:RestoreWidget
      title: Restore an image
    - id: smre-gpu.read
      python_name: smre_gpu.napari.reader:get_reader
      title: Open a microscope's file
  widgets:
    - command: smre-gpu.restore
      display_name: Restore
  readers:
    - command: smre-gpu.read
      filename_patterns: ["*.msr", "*.obf", "*.lif", "*.czi", "*.nd2", "*.ics", "*.ids", "*.ims", "*.oib", "*.oif", "*.ptu"]
      accepts_directories: false
