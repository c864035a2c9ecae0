class FieldStepper: pass
