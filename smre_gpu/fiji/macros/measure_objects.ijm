begin();
raw = rawImage();
title = titleOf(raw);
shown = getImageID();
Dialog.create("SMRE Measure objects");
addMicroscope();
addDrawn();
Dialog.addCheckbox("Own slice only: an outline holds just where it was drawn", false);
Dialog.show();
values = readMicroscope();
drawn = Dialog.getChoice();
own = Dialog.getCheckbox();
closeTables(newArray("SMRE objects", "SMRE cells", "SMRE association"));
slice = shownSlice();
folder = newJob(raw, drawn);
said = finish(folder, "measure", title, Array.concat(values, newArray("own-slice=" + own, "switches=rois", slice)));
// The ROI Manager would drop the image's selection.
selected = selectionType() >= 0;
name = "";
if (selected) {
    name = Roi.getName;
    saveAs("Selection", folder + "kept.roi");
    run("Select None");
}
// The rings of an earlier run make way. Each is listed twice, since a lone one would be selected.
earlier = newArray(0);
for (k = 0; k < roiManager("count"); k++)
    if (startsWith(RoiManager.getName(k), "smre-")) earlier = Array.concat(earlier, k, k);
if (earlier.length > 0) {
    roiManager("select", earlier);
    roiManager("delete");
}
if (File.exists(folder + "objects.zip")) {
    roiManager("open", folder + "objects.zip");
    if (!is("Batch Mode")) roiManager("show all without labels");
}
if (selected) {
    open(folder + "kept.roi");
    Roi.setName(name);
}
showTable(folder + "objects_association.csv", "SMRE association", title);
showTable(folder + "objects_regions.csv", "SMRE cells", title);
showTable(folder + "objects.csv", "SMRE objects", title);
removeJob(folder);
selectImage(shown);
