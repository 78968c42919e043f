begin();
raw = rawImage();
title = titleOf(raw);
shown = getImageID();
Dialog.create("SMRE Measure lines");
addMicroscope();
addDrawn();
Dialog.addString("Width in pixels, or else as drawn", "", 6);
Dialog.show();
values = readMicroscope();
drawn = Dialog.getChoice();
width = Dialog.getString();
closeTables(newArray("SMRE lines", "SMRE profiles"));
slice = shownSlice();
folder = newJob(raw, drawn);
said = finish(folder, "line", title, Array.concat(values, newArray("width=" + width, slice)));
if (File.exists(folder + "profiles.png") && !called) {
    open(folder + "profiles.png");
    rename("Profile in " + title);
}
showTable(folder + "profiles.csv", "SMRE profiles", title);
showTable(folder + "profiles_lines.csv", "SMRE lines", title);
removeJob(folder);
if (called) selectImage(shown);
