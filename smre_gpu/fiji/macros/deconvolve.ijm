begin();
if (Property.get("smre.raw") != "") stop("this image is restored already; select the raw one.");
raw = getImageID();
title = getTitle();
outlined = selectionType() >= 0 && is("area");
Dialog.create("SMRE Deconvolve");
addMicroscope();
if (outlined) Dialog.addCheckbox("Whole image, and not only the selection", false);
Dialog.show();
values = readMicroscope();
if (outlined) outlined = !Dialog.getCheckbox();
if (outlined) {
    getSelectionBounds(x, y, width, height);
    crop = "y=" + maxOf(y, 0) + ":" + (y + height) + ",x=" + maxOf(x, 0) + ":" + (x + width);
    values = Array.concat(values, newArray("crop=" + crop));
}
folder = newJob(raw, "none");
said = finish(folder, "deconvolve", title, values);
open(folder + "restored.tif");
rename(replace(title, "(\\.ome)?\\.[A-Za-z0-9]{2,4}$", "") + " restored");
Property.set("smre.raw", raw);
Property.set("smre.title", title);
setMetadata("Info", said + getMetadata("Info"));
// Its file is about to go, so ImageJ must ask before it closes the only copy.
setOption("Changes", !called);
removeJob(folder);
