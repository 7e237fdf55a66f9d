from selfopt.design.study.table_accuracy import table_accuracy as table_accuracy
