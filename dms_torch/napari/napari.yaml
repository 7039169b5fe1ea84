name: dms-torch
display_name: dms-torch
categories: [Image Processing, Segmentation]
contributions:
  commands:
    - id: dms-torch.panel
      title: Denoise and find contours
      python_name: dms_torch.napari.panel:Panel
    - id: dms-torch.frame
      title: Make a noisy microscope frame
      python_name: dms_torch.napari.samples:frame
    - id: dms-torch.stack
      title: Make a noisy z-stack
      python_name: dms_torch.napari.samples:stack
    - id: dms-torch.colour
      title: Make a noisy colour image
      python_name: dms_torch.napari.samples:colour
  widgets:
    - command: dms-torch.panel
      display_name: Denoise
  sample_data:
    - command: dms-torch.frame
      key: frame
      display_name: Cells (microscope frame)
    - command: dms-torch.stack
      key: stack
      display_name: Cells (z-stack)
    - command: dms-torch.colour
      key: colour
      display_name: Shapes (colour camera)
