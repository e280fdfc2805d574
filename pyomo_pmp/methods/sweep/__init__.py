"""Methods for the paper's portfolio model, whose node problems have closed-form solutions."""
