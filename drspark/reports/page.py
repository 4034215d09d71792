def write_report(study, lake, stale):
    pass
