/* Keeps a file open as most Windows programs do, without letting it be renamed, until stdin ends. */
#include <stdio.h>

int main(int count, char **arguments) {
  if (count != 2 || !fopen(arguments[1], "r")) return 1;
  puts("open");
  fflush(stdout);
  getchar();
  return 0;
}
