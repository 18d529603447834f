task: unicycle
